# The `training` section with which the paper's recipe reaches truth in the paper's Gaussian study.
training:
  recipe: paper
  # Two departures from the paper. The critic's slope may fall below 1, so that it can change its sign.
  penalty: one_sided
  # The paper's F grows as a logarithm, too slowly for the factors that the tail needs.
  output_function: exp
  # The rest is paper_budget.yaml.
  batch_size: 512
  steps: 1200
  pretraining_steps: 50
  generator_rate: 1.0e-4
  critic_rate: 2.0e-3
  decay: true
  penalty_strength: 1
  dropout: 0
