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

observables:                                    # of the hardest jet: the lists are not sorted
  jet_pt: {gen: "max(jet_pt) / 1000", reco: "max(jet_pt_NOSYS) / 1000", unit: GeV, edges: [220, 250, 300, 400, 700]}
  jet_m:
    gen: "jet_m[ranked(jet_pt)][0] / 1000"
    reco: "jet_m_NOSYS[ranked(jet_pt_NOSYS)][0] / 1000"
    unit: GeV
    edges: [0, 15, 20, 30, 45, 100]
auxiliary:
  jet_eta: {gen: "jet_eta[ranked(jet_pt)][0]", reco: "jet_eta[ranked(jet_pt_NOSYS)][0]"}
selection: {gen: "max(jet_pt) > 220000", reco: "pass_zjets_NOSYS && max(jet_pt_NOSYS) > 220000"}

uncertainties:
  bootstrap: 30
  luminosity: 0.0083
  variations:
    sys: {suffix: "*|!GEN_*"}                   # every ending in place of NOSYS, but for the generator's weights
