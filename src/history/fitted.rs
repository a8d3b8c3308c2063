//! The constants of the replay and the forecast that were chosen by how well they foretold real databases.
//!
//! docs/figures.md names those databases. Judge a change on all of them, and on one that had no part in choosing it.

/// A history is about so many windows long. One of under two years has few rows, and gives its window more of them.
pub const WINDOWS: f64 = 4.5;
pub const WINDOWS_OF_SHORT_HISTORY: f64 = 3.0;

/// The share of a link's older parents that keep their own children, unless the source's past calls for another.
pub const STAYING: f64 = 0.4;
/// How much of that share is left among the parents that were new when the window began.
pub const STAYING_OF_NEW: f64 = 0.75;
/// How much of it is left in a table whose older rows get no children at all.
pub const STAYING_OF_FADING: f64 = 0.5;
/// Another share must miss the past by this much less, as a logarithm. A smaller lead is mostly chance.
pub const LEAD_OVER_USUAL: f64 = 0.08;

/// How fast a child counts less for its parent's rank, as the exponent for each period.
pub const FORGETTING: f32 = 0.8;
/// The rank at which a ranking is stretched half as much as at its end.
pub const HALF_STRETCHED: f64 = 10.0;
/// Where the rate rises, the shares of an older parent's further children that go to newcomers and to quieter rows.
pub const TO_NEWCOMERS: f64 = 0.15;
pub const TO_PEERS: f64 = 0.7;

/// The power of the age by which the rate rises in a history that shows no trend.
pub const USUAL_POWER: f64 = 0.4;
/// The standard error at which a fitted power counts as much as the usual one.
pub const HALF_BELIEVED: f64 = 0.12;
/// How much of the difference between a table's trend and the whole's is believed where that trend is erratic, and how
/// much more where it is fairly smooth, and where it is as smooth as can be.
pub const OWN_TREND: f64 = 0.05;
pub const OWN_SMOOTH_TREND: f64 = 0.25;
pub const OWN_EXACT_TREND: f64 = 0.7;
