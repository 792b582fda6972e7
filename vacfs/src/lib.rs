//! The vac archive format.
