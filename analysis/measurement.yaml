# A cross-section in two channels and two campaigns. `python -m analysis.measurement --files FOLDER` makes its files.
luminosity: 100
normalise: data
channels:
  ee: n_el == 2
  mumu: n_mu == 2
simulation:
  - {files: zee_2017.root, channel: ee, cross_section: 0.1, luminosity: 40}
  - {files: zee_2018.root, channel: ee, cross_section: 0.1, luminosity: 60}
  - {files: zmumu_2017.root, channel: mumu, cross_section: 0.1, luminosity: 40}
  - {files: zmumu_2018.root, channel: mumu, cross_section: 0.1, luminosity: 60}
data:
  - {files: data_ee_*.root, channel: ee}
  - {files: data_mumu_*.root, channel: mumu}
backgrounds:
  top:
    - {files: top_2017.root, cross_section: 0.04, luminosity: 40}
    - {files: top_2018.root, cross_section: 0.04, luminosity: 60}
truth: truth.root
observables:
  pt: {reco: pt_NOSYS, unit: GeV, edges: [20, 35, 50, 70, 95, 130, 180, 300]}
selection: {gen: pt > 20, reco: pt_NOSYS > 20}
uncertainties:
  bootstrap: 30
  luminosity: 0.01
  variations:
    sys: {suffix: "*"}
    electron_id: {weight: {reco: "where(n_el == 2, 1.02, 1)"}}
    top_rate: {background: top, scale: 1.06}
