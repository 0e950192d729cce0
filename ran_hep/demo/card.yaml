# Z + jet at 14 TeV, from Pythia 8 and Delphes with its CMS card. The trees keep the leading jet's constituents.
# The "data" is Pythia with another tune, so its particle level is known and can score the result.
simulation: {files: [simulation.root]}
data: {files: [data.root]}
truth: {files: [data.root]}
observables: [m, M, w, tau21, zg, lnrho]
uncertainties: {bootstrap: 30}
experiment: {name: Delphes, label: Simulation, energy: 14}
