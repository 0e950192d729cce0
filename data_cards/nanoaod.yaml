# NanoAOD: observables from branches. The samples are our Delphes jets under NanoAOD's names.
simulation: {files: [samples/nanoaod_layout_simulation.root]}   # genWeight is used where there is one
data: {files: [samples/nanoaod_layout_data.root]}
jets: {pairing: nearest, match_radius: 0.2}   # the gen jet nearest in ΔR to the leading reco jet
observables:
  pt:
  m:
  abs_eta: {gen: "abs(GenJet_eta[jet_index])", reco: "abs(Jet_eta[jet_index])", label: '$|\eta|$'}
auxiliary: []
selection: "pt > 150"
