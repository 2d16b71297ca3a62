//! Tests that run the real binary.
//!
//! Those in `python` need the packages in `tests/python/requirements.txt`, and those in `real_data`
//! need `../shared/data` too. Both are ignored by default, and `.ci/run` runs them.

mod demo;
mod failures;
mod python;
mod queries;
mod real_data;
mod recipes;
mod sandbox;
mod training;
