# The shortest card: Delphes files in, the six jet observables unfolded.
simulation: {files: [../ran_hep/demo/simulation.root]}
data: {files: [../ran_hep/demo/data.root]}
truth: {files: [../ran_hep/demo/data.root]}   # optional: pseudo-data has a particle level to score against
observables: [m, M, w, tau21, zg, lnrho]
