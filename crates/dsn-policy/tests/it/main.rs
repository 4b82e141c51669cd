//! The policy, through its public interface.

mod entropy;
mod placement;
mod swarm;
mod swarm_behaviour;
