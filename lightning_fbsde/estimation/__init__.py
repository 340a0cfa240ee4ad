"""From a frozen model and a sampler to an `Estimate`, with no Trainer."""
