# Z → μμ in CMS's open data of 2011. docs/tutorials/real-data.md explains it.
# A name such as pt1 is gen_pt1 or reco_pt1 in the simulation, and the column pt1 in the data.
simulation: simulation.root
data: Zmumu_Run2011A.csv

observables:
  z_pt:
    gen: &z_pt hypot(pt1 * cos(phi1) + pt2 * cos(phi2), pt1 * sin(phi1) + pt2 * sin(phi2))
    reco: *z_pt
    label: '$p_\mathrm{T}^{\mu\mu}$'
    unit: GeV
    log: true
    edges: [0, 2.5, 5, 7.5, 10, 12.5, 15, 17.5, 20, 30, 40, 50, 70, 90, 110, 150, 190, 250, 600]
  rapidity:
    gen: &rapidity abs(log((pt1 * exp(eta1) + pt2 * exp(eta2)) / (pt1 * exp(-eta1) + pt2 * exp(-eta2)))) / 2
    reco: *rapidity
    label: '$|y^{\mu\mu}|$'
    bins: [7, 0, 2.1]
  phi_star:
    gen: &phi_star tan((pi() - abs(delta_phi(phi1, phi2))) / 2) / cosh((eta1 - eta2) / 2)
    reco: *phi_star
    label: '$\phi^*$'
    edges: [0, 0.02, 0.04, 0.06, 0.1, 0.15, 0.2, 0.3, 0.5, 1]
    log: true

selection:
  gen: >-
    min(pt1, pt2) > 20 && max(abs(eta1), abs(eta2)) < 2.1
    && 60 < sqrt(2 * pt1 * pt2 * (cosh(eta1 - eta2) - cos(phi1 - phi2))) < 120
  reco: >-
    min(pt1, pt2) > 20 && max(abs(eta1), abs(eta2)) < 2.1
    && 60 < sqrt(2 * pt1 * pt2 * (cosh(eta1 - eta2) - cos(phi1 - phi2))) < 120
    && Q1 != Q2 && iso1 < 0.15 * pt1 && iso2 < 0.15 * pt2

uncertainties:
  bootstrap: 200   # the χ² inverts a covariance of 18 bins
  variations:      # the peak fit's errors, as branches that detector.py writes
    scale_up: {reco: scale_up_}
    scale_down: {reco: scale_down_}
    resolution_up: {reco: resolution_up_}
    resolution_down: {reco: resolution_down_}

experiment: {name: CMS, label: Open Data (unofficial), energy: 7}
