# The recipe and the cut of "Reweighting Adversarial Networks for Unbinned Unfolding".
# This is a short trial. Remove `epochs` for the full 1000, which take hours on a CPU.
simulation: {files: [samples/simulation.root]}
data: {files: [samples/data.root]}
truth: {files: [samples/truth.root]}
observables: [m, M, w, tau21, zg, lnrho]
auxiliary: []
selection: {gen: "z_pt > 200"}
training: {recipe: paper, epochs: 5, pretraining_steps: 20}
