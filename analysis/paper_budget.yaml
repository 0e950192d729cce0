# The `training` section with which the paper's recipe converges on a CPU.
training:
  recipe: paper
  batch_size: 512
  steps: 1200
  pretraining_steps: 50
  generator_rate: 1.0e-4
  critic_rate: 2.0e-3
  decay: true
  penalty_strength: 1
  dropout: 0
