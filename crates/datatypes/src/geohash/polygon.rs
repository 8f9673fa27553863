//! A search within an outline.

use std::ops::Range;

use super::area::Bounds;
use super::grid::{Cell, LATITUDE, LONGITUDE};
use super::{Point, RADIANS_PER_DEGREE, radians};

/// Less than the width of the finest cell.
const MARGIN_DEGREES: f64 = 1e-9;

/// A part of the Earth whose sides are straight on a map of degrees, so that none crosses longitude 180.
/// Where the outline crosses itself, what it encloses an even number of times is outside.
#[derive(Clone, Debug, PartialEq)]
pub struct Polygon {
    vertices: Vec<Point>,
    /// The direction of the sum of the vertices, as seen from the middle of the Earth.
    center: Point,
    bounds: Bounds,
}

impl Polygon {
    /// The polygon with these corners in order, if they are at least three.
    #[must_use]
    pub fn new(vertices: Vec<Point>) -> Option<Self> {
        if vertices.len() < 3 {
            return None;
        }
        let (x, y, z) = vertices.iter().fold((0.0, 0.0, 0.0), |(x, y, z): (f64, f64, f64), at| {
            let (east, north) = (radians(at.longitude), radians(at.latitude));
            (x + north.cos() * east.cos(), y + north.cos() * east.sin(), z + north.sin())
        });
        let center = Point {
            longitude: y.atan2(x) / RADIANS_PER_DEGREE,
            latitude: z.atan2((x * x + y * y).sqrt()) / RADIANS_PER_DEGREE,
        };
        let span = |degrees: fn(Point) -> f64| {
            let all = || vertices.iter().copied().map(degrees);
            all().fold(f64::MAX, f64::min)..all().fold(f64::MIN, f64::max)
        };
        let bounds =
            Bounds { longitudes: span(Point::longitude), latitudes: span(Point::latitude) };
        Some(Self { vertices, center, bounds })
    }

    /// The distance from the center of the vertices to `point`, if the polygon holds it.
    #[must_use]
    pub fn distance_if_inside_m(&self, point: Point) -> Option<f64> {
        let Point { longitude, latitude } = point;
        if !self.bounds.longitudes.contains(&longitude)
            || !self.bounds.latitudes.contains(&latitude)
        {
            return None;
        }
        let previous = self.vertices.last().into_iter().chain(&self.vertices);
        let sides_to_the_east = self.vertices.iter().zip(previous).filter(|(from, to)| {
            let (run, rise) = (to.longitude - from.longitude, to.latitude - from.latitude);
            (from.latitude > latitude) != (to.latitude > latitude)
                && longitude < run * (latitude - from.latitude) / rise + from.longitude
        });
        (sides_to_the_east.count() % 2 == 1).then(|| self.center.distance_m(point))
    }

    /// Up to nine distinct ranges of scores, which hold the polygon's places among others.
    pub fn score_ranges(&self) -> impl Iterator<Item = Range<f64>> + use<> {
        let Bounds { longitudes, latitudes } = &self.bounds;
        let corners = [longitudes.start, longitudes.end].into_iter().flat_map(|longitude| {
            [latitudes.start, latitudes.end].map(|latitude| Point { longitude, latitude })
        });
        let reach_m = corners.map(|corner| self.center.distance_m(corner)).fold(0.0, f64::max);

        // The center of a very wide polygon can lie outside it, and even off the map.
        let on_map = |degrees: f64, limit: f64| degrees.clamp(-limit, limit - MARGIN_DEGREES);
        let center = Point {
            longitude: on_map(self.center.longitude, LONGITUDE.limit),
            latitude: on_map(self.center.latitude, LATITUDE.limit),
        };
        let reaches = |cell: Range<f64>, wanted: &Range<f64>| {
            let width = cell.end - cell.start;
            cell.start - width <= wanted.start && wanted.end <= cell.end + width
        };
        let mut middle = self.bounds.middle_cell(center, reach_m);
        while middle.level > 1
            && !(reaches(middle.longitudes(), longitudes) && reaches(middle.latitudes(), latitudes))
        {
            middle = Cell::around(center, middle.level - 1);
        }
        self.bounds.score_ranges(middle)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ranges_of_a_polygon_cover_it() {
        let mut rng = fastrand::Rng::with_seed(7);
        let mut within = |limit: f64| (rng.f64() * 2.0 - 1.0) * limit;
        let mut inside = 0;
        for round in 0..3000 {
            let (east, north, size) = (within(180.0), within(85.0), 10f64.powf(within(3.0)));
            let mut nearby = || {
                let longitude = (east + within(size)).clamp(-180.0, 180.0);
                let point = Point::new(longitude, (north + within(size)).clamp(-85.0, 85.0));
                point.unwrap()
            };
            let polygon = Polygon::new((0..3 + round % 4).map(|_| nearby()).collect()).unwrap();
            for score in (0..20).map(|_| nearby().score()) {
                if polygon.distance_if_inside_m(Point::from_score(score)).is_some() {
                    inside += 1;
                    let ranges = polygon.score_ranges().filter(|range| range.contains(&score));
                    assert_eq!(ranges.count(), 1, "{score} in {polygon:?}");
                }
            }
        }
        assert!(inside > 3000);
    }
}
