"""Point estimates, and the likelihood on a grid."""
