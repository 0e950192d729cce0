# CMS: a cross-section from skimmed NanoAOD with corrected jets, scale factors and a list of weights.
# The samples are our Delphes jets in that layout; the cross-section and the luminosity are made up.
simulation:
  files: [samples/cms_simulation.root]
  weight: {gen: genWeight, reco: genWeight * puWeight * L1PreFiringWeight_Nom}
  cross_section: 0.8                            # pb
  sum_of_weights: Runs.genEventSumw             # before the skim
data: {files: [samples/cms_data.root]}
luminosity: 10                                  # fb^-1
normalise: data

jets: {pairing: nearest}
observables:
  pt: {reco: "Jet_pt_nom[jet_index]", edges: [220, 250, 300, 400, 700]}
  m: {reco: "Jet_mass_nom[jet_index]", edges: [0, 15, 20, 30, 45, 100]}
selection: {gen: "pt > 220", reco: "Jet_pt_nom[jet_index] > 220"}

uncertainties:
  bootstrap: 30
  luminosity: 0.016
  variations:
    jes_up: {suffix: jesTotalUp, replaces: nom}
    jes_down: {suffix: jesTotalDown, replaces: nom}
    scale:                                      # the seven-point envelope
      weight:
        gen: genWeight * LHEScaleWeight[[0, 1, 3, 5, 7, 8]]
        reco: genWeight * LHEScaleWeight[[0, 1, 3, 5, 7, 8]] * puWeight * L1PreFiringWeight_Nom
      combine: envelope
