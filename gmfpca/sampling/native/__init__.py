"""The native sampler: whitened Hamiltonian moves of each subject, compiled."""
