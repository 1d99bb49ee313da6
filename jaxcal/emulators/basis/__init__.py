"""Vector and functional output, through an SVD basis."""
