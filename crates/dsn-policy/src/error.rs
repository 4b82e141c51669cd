/// An input that names no valid setting or set.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PolicyError {
    /// The text or number is not a factor.
    #[error("the factor must be a whole number from 1 to 1024, not {0:?}")]
    Factor(String),
    /// The text is not the name of a placement.
    #[error("the placement must be `sectors`, `parity` or `soliton`, not {0:?}")]
    Placement(String),
    /// The bytes are not an encoded set of sectors.
    #[error("a set of sectors must be ascending, separate runs within 0-1023")]
    Sectors,
}
