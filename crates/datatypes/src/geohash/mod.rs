//! Places on Earth as scores of a sorted set.
//!
//! The map is cut into a grid of 2^26 by 2^26 cells, and a place's score interleaves the bits of
//! its column and row. Every coarser cell is then one range of scores, so a search reads at most
//! nine ranges. Latitudes stop where the Web Mercator projection does, and the Earth is a sphere,
//! which puts distances off by up to 0.5%. Scores and distances agree with Redis's to the last bit.
//!
//! ```
//! use ruddle_datatypes::geohash::{Area, Point, Shape};
//!
//! let palermo = Point::new(13.361389, 38.115556).unwrap();
//! let center = Point::new(15.0, 37.0).unwrap();
//! let area = Area { center, shape: Shape::Circle { radius_m: 200_000.0 } };
//! assert!(area.score_ranges().any(|scores| scores.contains(&palermo.score())));
//! assert_eq!(area.distance_if_inside_m(palermo).map(f64::round), Some(190_442.0));
//! ```

mod area;
mod grid;
mod polygon;

pub use area::{Area, Shape};
use grid::{Axis, Cell, FINEST, LATITUDE, LONGITUDE};
pub use polygon::Polygon;

const EARTH_RADIUS_M: f64 = 6_372_797.560_856;
const RADIANS_PER_DEGREE: f64 = std::f64::consts::PI / 180.0;

/// A place that can be indexed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Point {
    longitude: f64,
    latitude: f64,
}

impl Point {
    /// The place at these degrees, if they are within ±180 and ±85.05112878.
    #[must_use]
    pub fn new(longitude: f64, latitude: f64) -> Option<Self> {
        (LONGITUDE.contains(longitude) && LATITUDE.contains(latitude))
            .then_some(Self { longitude, latitude })
    }

    /// The middle of the cell that `score` names. Any score gives some place.
    #[must_use]
    pub fn from_score(score: f64) -> Self {
        // A score that no place has is converted as C does it on x86-64.
        let bits = match score {
            ..0.0 => score as i64 as u64,
            ..18_446_744_073_709_551_616.0 => score as u64,
            _ => 0,
        };
        let cell = Cell::from_bits(bits);
        Self { longitude: LONGITUDE.middle(cell.column), latitude: LATITUDE.middle(cell.row) }
    }

    /// Degrees east.
    #[must_use]
    pub fn longitude(self) -> f64 {
        self.longitude
    }

    /// Degrees north.
    #[must_use]
    pub fn latitude(self) -> f64 {
        self.latitude
    }

    /// The score under which this place is stored.
    #[must_use]
    pub fn score(self) -> f64 {
        Cell::around(self, FINEST).bits() as f64
    }

    /// The standard geohash, whose latitudes span ±90. The last character is always `0`.
    #[must_use]
    pub fn to_text(self) -> [u8; 11] {
        const ALPHABET: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let row = Axis { limit: 90.0 }.index(self.latitude, FINEST);
        let bits = Cell { row, ..Cell::around(self, FINEST) }.bits();
        std::array::from_fn(|at| match at {
            10 => b'0',
            _ => ALPHABET[(bits >> (47 - 5 * at)) as usize % 32],
        })
    }

    /// The great-circle distance to `other`, by the haversine formula.
    #[must_use]
    pub fn distance_m(self, other: Self) -> f64 {
        let half_sine = |from: f64, to: f64| ((radians(to) - radians(from)) / 2.0).sin();
        let across = half_sine(self.longitude, other.longitude);
        if across == 0.0 {
            return self.north_south_distance_m(other);
        }
        let along = half_sine(self.latitude, other.latitude);
        let narrowing = radians(self.latitude).cos() * radians(other.latitude).cos();
        2.0 * EARTH_RADIUS_M * (along * along + narrowing * across * across).sqrt().min(1.0).asin()
    }

    fn north_south_distance_m(self, other: Self) -> f64 {
        EARTH_RADIUS_M * (radians(other.latitude) - radians(self.latitude)).abs()
    }
}

fn radians(degrees: f64) -> f64 {
    degrees * RADIANS_PER_DEGREE
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_those_recorded_from_redis() {
        let score = Point::new(13.361389, 38.115556).unwrap().score();
        assert_eq!(score, 3_479_099_956_230_698.0);
        let palermo = Point::from_score(score);
        assert_eq!(Some(palermo), Point::new(13.361389338970184, 38.1155563954963));
        assert_eq!(&palermo.to_text(), b"sqc8b49rny0");
        let catania = Point::from_score(3_479_447_370_796_909.0);
        assert_eq!(format!("{:.4}", palermo.distance_m(catania)), "166274.1516");
    }

    #[test]
    fn the_corner_of_the_map_and_foreign_scores_stay_on_it() {
        let corner = Point::new(180.0, 85.05112878).unwrap();
        assert_eq!(corner.score(), 13_510_798_882_111_488.0);
        assert_eq!(&corner.to_text(), b"bp05b5048p0");
        assert_eq!([corner.score(), -5.0, 1e17].map(Point::from_score), [corner; 3]);
        assert_eq!(Point::from_score(f64::INFINITY), Point::from_score(0.0));
        assert_eq!(Point::new(0.0, 85.06), None);
    }

    #[test]
    fn the_ranges_of_an_area_cover_it() {
        let mut rng = fastrand::Rng::with_seed(6);
        let mut within = |limit: f64| (rng.f64() * 2.0 - 1.0) * limit;
        let mut inside = 0;
        for round in 0..2000 {
            let center = Point::new(within(180.0), within(70.0)).unwrap();
            let size_m = 10f64.powf(3.5 + within(2.0));
            let shape = match round % 2 {
                0 => Shape::Circle { radius_m: size_m },
                _ => Shape::Box { width_m: size_m * 2.0, height_m: size_m },
            };
            let area = Area { center, shape };
            for _ in 0..10 {
                let longitude = center.longitude + within(size_m / 50_000.0);
                let latitude = center.latitude + within(size_m / 100_000.0);
                let point = Point::new((longitude + 540.0) % 360.0 - 180.0, latitude).unwrap();
                if area.distance_if_inside_m(point).is_some() {
                    inside += 1;
                    let ranges = area.score_ranges().filter(|range| range.contains(&point.score()));
                    assert_eq!(ranges.count(), 1, "{point:?} in {area:?}");
                }
            }
        }
        assert!(inside > 5000);
    }
}
