# What has changed since monday.yaml.
problem:
  today: 2027-04-06
  process:
    init_args:
      spot: [102.01, 49.02, 73.62]
