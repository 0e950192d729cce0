# Z + jet at 14 TeV, from Pythia 8 and Delphes with its CMS card. The trees keep the leading jet's constituents.
# The "data" is Pythia with another tune, so its particle level is known and can score the result.
simulation: {files: [simulation.root]}
data: {files: [data.root]}
truth: {files: [data.root]}
observables: [m, M, w, tau21, zg, lnrho]
uncertainties: {bootstrap: 100}
predictions:   # particle level alone, from further events of each tune
  Tune 26: {files: [tune26.root]}    # the simulation's tune, which the result should reject
  Retuned: {files: [retuned.root]}   # the data's tune, which it should not
experiment: {name: Delphes, label: Simulation, energy: 14}
