"""Driving the kernels from the host: choosing a sampler, pilot runs, and batches of cycles."""
