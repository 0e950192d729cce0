# The jet table of "Reweighting Adversarial Networks for Unbinned Unfolding", on Zenodo record 3548091.
# This card was tested on files of that layout only, not on the record. Download it, and replace the files by
#   simulation:      Pythia26_Zjet_pTZ-200GeV_*.npz
#   data and truth:  Herwig_Zjet_pTZ-200GeV_*.npz
# The run prints W1, and report.html has the VLC divergence. For all methods side by side:
#   python -m analysis.jets --card data_cards/zenodo.yaml
simulation: {files: [samples/zenodo_layout_simulation.npz]}
data: {files: [samples/zenodo_layout_data.npz]}
truth: {files: [samples/zenodo_layout_data.npz]}
observables: [m, M, w, tau21, zg, lnrho]
auxiliary: []                        # as in the paper
