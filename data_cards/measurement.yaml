# A fiducial cross-section: cuts at both levels, a background, event weights, a spectator and a luminosity.
# The cross-sections and the luminosity are made up, to match the size of the samples.
simulation:
  files: [samples/simulation.root]
  cross_section: 0.8                 # pb; list several samples, each with its own, for p_T slices
  weight: "1 + 0.05 * tanh(eta)"     # any expression, of either sign
data: {files: [samples/data_with_diboson.root]}
truth: {files: [samples/truth.root]}
backgrounds:
  diboson: {files: [samples/diboson.root], cross_section: 0.06}   # or: events: 600
luminosity: 10                       # fb^-1
normalise: data

observables:
  m: {label: "Jet mass", unit: GeV, edges: [0, 10, 15, 20, 25, 30, 40, 50, 70, 100]}
  M: {label: "Constituents"}
  w: {bins: [10, 0, 0.25]}
  tau21:
  zg:
  lnrho:
spectators:
  z_pt: {bins: [10, 100, 600]}       # drawn with the weights, but not trained on
selection: {gen: "pt > 220 && abs(eta) < 2.4", reco: "pt > 220 && abs(eta) < 2.4"}

uncertainties:
  bootstrap: 50
  variations:
    diboson_up: {background: diboson, scale: 1.2}
    diboson_down: {background: diboson, scale: 0.8}
experiment: {name: Delphes, label: Simulation, energy: 14}
