"""Steps that use the Jacobian of F, for a batch of small problems or for a batch of one."""
