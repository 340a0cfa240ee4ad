# Every GPU of one node. Give it after a problem's config:
#   lightning-fbsde --config amerasian_d100 --config overlays/multi_gpu
trainer:
  accelerator: cuda
  devices: -1
  strategy: ddp
data:
  batch_size: 2048
evaluation:
  batch_size: 16384
