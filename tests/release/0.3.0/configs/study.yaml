model: [spatial, cwas, spikeslab]
contrasts:
  hands: left - right
mask: ../mask.nii.gz
lesion_mask: ../lesion.nii.gz
atlas: ../atlas.nii.gz
design:
  hrf: glover
  spike_mm: null
  high_pass_seconds: 128
sampler: {chains: 2, draws: 16, warmup: 25, random_seed: 3}
models:
  spatial: {precision_rate: 0.02}
