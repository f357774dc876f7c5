"""The BUGS language, as JAGS 4 reads it. Text becomes `syntax`, that and the `data` a `graph`, and that a `Program`."""
