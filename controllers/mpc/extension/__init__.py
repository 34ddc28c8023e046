"""Users' linear constraints and cost terms in the MPC's model."""
