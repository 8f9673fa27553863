//! Places, which are members of a sorted set whose scores are geohashes.

mod places;
mod query;
mod search;

use ruddle_datatypes::SortedSet;
use ruddle_datatypes::geohash::Point;
use ruddle_dispatch::prelude::*;
use ruddle_resp::Writer;

/// A unit of length, as the metres in one.
#[derive(Clone, Copy)]
struct Unit(f64);

impl Unit {
    const METRE: Self = Self(1.0);

    fn read(args: &mut Args) -> Result<Self, Error> {
        match &*args.keyword()? {
            b"M" => Ok(Self::METRE),
            b"KM" => Ok(Self(1000.0)),
            b"FT" => Ok(Self(0.3048)),
            b"MI" => Ok(Self(1609.34)),
            _ => Err(Error::UnknownUnit),
        }
    }

    fn to_metres(self, length: f64) -> f64 {
        length * self.0
    }

    fn measure(self, length_m: f64) -> f64 {
        length_m / self.0
    }
}

fn read_point(args: &mut Args) -> Result<Point, Error> {
    let (longitude, latitude) = (args.double()?, args.double()?);
    Point::new(longitude, latitude)
        .ok_or_else(|| Error::InvalidPoint(format!("{longitude:.6},{latitude:.6}")))
}

fn locate(set: Option<&SortedSet>, member: &[u8]) -> Option<Point> {
    set?.score(member).map(Point::from_score)
}

fn write_point(reply: &mut Writer, point: Point) {
    reply.array(2);
    reply.double(point.longitude());
    reply.double(point.latitude());
}

/// Writes a string with four decimals, in both protocols.
fn write_distance(reply: &mut Writer, distance: f64) {
    let mut rest = (distance * 1e4).round_ties_even() as u64;
    let mut text = [b'.'; 24];
    let (point, mut start) = (text.len() - 5, text.len());
    while rest > 0 || start >= point {
        start -= 1;
        if start != point {
            text[start] = b'0' + (rest % 10) as u8;
            rest /= 10;
        }
    }
    reply.bulk(&text[start..]);
}
