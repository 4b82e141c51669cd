//! Both sides of a block recovery, as state machines without I/O.
