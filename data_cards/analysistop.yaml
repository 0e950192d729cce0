# ATLAS, AnalysisTop: a tree for each level, and variations as weight branches and further trees.
# The samples are our Delphes jets in that layout; the cross-section and the luminosity are made up.
simulation:
  files: [samples/analysistop_simulation.root]
  tree: {gen: particleLevel, reco: nominal}
  match: [runNumber, eventNumber]
  weight: {gen: weight_mc, reco: weight_mc * weight_pileup * weight_leptonSF}
  cross_section: 0.8                            # pb
  sum_of_weights: sumWeights.totalEventsWeighted
data: {files: [samples/analysistop_data.root], tree: nominal}
luminosity: 10                                  # fb^-1
normalise: data

observables:
  jet_pt: {gen: "jet_pt[0] / 1000", reco: "jet_pt[0] / 1000", unit: GeV, edges: [220, 250, 300, 400, 700]}
  jet_m: {gen: "jet_m[0] / 1000", reco: "jet_m[0] / 1000", unit: GeV, edges: [0, 15, 20, 30, 45, 100]}
auxiliary:
  jet_eta: "jet_eta[0]"
selection: "jet_pt[0] > 220000"

uncertainties:
  bootstrap: 30
  luminosity: 0.0083
  variations:
    jes_up: {tree: JET_JES__1up}
    jes_down: {tree: JET_JES__1down}
    muon_id:
      weight: {gen: weight_mc, reco: weight_mc * weight_pileup * weight_leptonSF_MU_SF_ID_UP}
