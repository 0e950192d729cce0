# Whole jets: the networks see the constituents too, so quantities that were not trained on are unfolded as well.
simulation: {files: [../ran_hep/demo/simulation.root]}
data: {files: [../ran_hep/demo/data.root]}
truth: {files: [../ran_hep/demo/data.root]}
particles: true
observables: [m, M, w, tau21, zg, lnrho]
spectators: [n_charged, n_photons, charged_fraction, ptd, lha, thrust, jet_charge]
