"""The bounds from their control equation, solved on a grid."""
