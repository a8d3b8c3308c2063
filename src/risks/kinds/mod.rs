//! One file for each kind of risk.

mod bloat;
mod key_runs_out;
mod partition_runs_out;
mod toast_ids;
mod unindexed_foreign_key;
mod wraparound;

use super::Check;

pub(super) const ALL: &[&dyn Check] = &[
    &key_runs_out::KeyRunsOut,
    &partition_runs_out::PartitionRunsOut,
    &wraparound::Wraparound,
    &toast_ids::ToastIds,
    &bloat::Bloat,
    &unindexed_foreign_key::UnindexedForeignKey,
];
