//! robots.txt: which file applies to a request, how it is read, and what it disallows.

mod group;
mod parse;
mod sites;

pub use self::group::Line;
pub use self::parse::{MAX_ROBOTS_BYTES, RobotsTxt};
pub use self::sites::Robots;
pub(crate) use self::sites::Sites;
