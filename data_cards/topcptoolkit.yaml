# ATLAS, TopCPToolkit: a tree for each level, scale factors, and variations as suffixes.
# The samples are our Delphes jets in that layout; the cross-section and the luminosity are made up.
simulation:
  files: [samples/topcptoolkit_simulation.root]
  tree: {gen: particleLevel, reco: reco}
  match: [runNumber, eventNumber]
  weight:                                       # the whole weight at each level
    gen: weight_mc_NOSYS
    reco: weight_mc_NOSYS * weight_pileup_NOSYS * weight_leptonSF_tight_NOSYS
  cross_section: 0.8                            # pb
  sum_of_weights: "CutBookkeeper_700320_284500_NOSYS[2]"
data: {files: [samples/topcptoolkit_data.root], tree: reco}
luminosity: 10                                  # fb^-1
normalise: data

observables:
  jet_pt: {gen: "jet_pt[0] / 1000", reco: "jet_pt_NOSYS[0] / 1000", unit: GeV, edges: [220, 250, 300, 400, 700]}
  jet_m: {gen: "jet_m[0] / 1000", reco: "jet_m_NOSYS[0] / 1000", unit: GeV, edges: [0, 15, 20, 30, 45, 100]}
auxiliary:
  jet_eta: "jet_eta[0]"
selection: {gen: "jet_pt[0] > 220000", reco: "pass_zjets_NOSYS && jet_pt_NOSYS[0] > 220000"}

uncertainties:
  bootstrap: 30
  luminosity: 0.0083
  variations:
    sys: {suffix: "*"}                          # every ending that takes the place of NOSYS
