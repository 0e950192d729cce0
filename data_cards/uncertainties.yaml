# Every kind of uncertainty.
simulation: {files: [samples/simulation.root]}
data: {files: [samples/data.root]}
truth: {files: [samples/truth.root]}
observables: [m, M, w, tau21, zg, lnrho]
uncertainties:
  bootstrap: 100                     # replicas of data and simulation, draws of the prior, an ensemble of 10
  closure: true                      # a cross-check of the method's bias
  stress: {heavier: "exp(0.01 * m)"} # one more closure test
  variations:                        # the unfolding is repeated for each
    scale_up: {reco: {pt: "1.01 * pt", m: "1.01 * m"}}
    scale_down: {reco: {pt: "0.99 * pt", m: "0.99 * m"}}
    harder: {weight: "(pt / 250) ** 0.3"}
  nuisances:                         # its strength is fitted with the weights
    trackloss: {reco: trackloss_, prior: 1}
