"""Noise schedules, losses and samplers, as functions of a denoiser."""
