"""Fields that are derived from the others: means, integrals, convolutions and delays."""
