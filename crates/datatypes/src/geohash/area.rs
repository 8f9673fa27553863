//! Which cells a search has to read.
//!
//! The choice of cells and their order show in the order of unsorted results, and in which results
//! a search for *any* few returns, so both are Redis's.

use std::ops::Range;

use super::grid::{Cell, FINEST};
use super::{EARTH_RADIUS_M, Point, RADIANS_PER_DEGREE, radians};

/// Half the width of the Mercator map.
const HALF_MAP_M: f64 = 20_037_726.37;

/// Steps east and north from the central cell, in reading order.
const NEIGHBOURHOOD: [(i32, i32); 9] =
    [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

/// The outline of an [`Area`].
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Shape {
    /// Everything up to a distance.
    Circle {
        /// That distance.
        radius_m: f64,
    },
    /// A box whose sides follow the compass.
    Box {
        /// From its west side to its east side.
        width_m: f64,
        /// From its south side to its north side.
        height_m: f64,
    },
}

/// A part of the Earth to search.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Area {
    /// Where it is.
    pub center: Point,
    /// How far it reaches.
    pub shape: Shape,
}

impl Area {
    /// The distance from the center to `point`, if the area holds it.
    #[must_use]
    pub fn distance_if_inside_m(&self, point: Point) -> Option<f64> {
        let center = self.center;
        match self.shape {
            // The latitude alone rules many out, with no trigonometry. The margin is for rounding.
            Shape::Circle { radius_m }
                if point.north_south_distance_m(center) > radius_m * 1.001 + 0.001 =>
            {
                None
            }
            Shape::Circle { radius_m } => Some(center.distance_m(point)).filter(|&m| m <= radius_m),
            Shape::Box { width_m, height_m } => {
                let abreast = Point { longitude: center.longitude, ..point };
                let inside = point.north_south_distance_m(center) <= height_m / 2.0
                    && point.distance_m(abreast) <= width_m / 2.0;
                inside.then(|| center.distance_m(point))
            }
        }
    }

    /// Up to nine distinct ranges of scores, which hold the area's places among others.
    pub fn score_ranges(&self) -> impl Iterator<Item = Range<f64>> + use<> {
        let bounds = self.bounds();
        bounds.score_ranges(bounds.middle_cell(self.center, self.reach_m()))
    }

    fn half_sides_m(&self) -> (f64, f64) {
        match self.shape {
            Shape::Circle { radius_m } => (radius_m, radius_m),
            Shape::Box { width_m, height_m } => (width_m / 2.0, height_m / 2.0),
        }
    }

    /// The longitudes and latitudes that enclose the area, which is widest on its poleward side.
    fn bounds(&self) -> Bounds {
        let Point { longitude, latitude } = self.center;
        let (across_m, along_m) = self.half_sides_m();
        let along = along_m / EARTH_RADIUS_M / RADIANS_PER_DEGREE;
        let poleward = if latitude < 0.0 { latitude - along } else { latitude + along };
        let across = across_m / EARTH_RADIUS_M / radians(poleward).cos() / RADIANS_PER_DEGREE;
        Bounds {
            longitudes: longitude - across..longitude + across,
            latitudes: latitude - along..latitude + along,
        }
    }

    fn reach_m(&self) -> f64 {
        match (self.shape, self.half_sides_m()) {
            (Shape::Circle { radius_m }, _) => radius_m,
            (Shape::Box { .. }, (across, along)) => (across * across + along * along).sqrt(),
        }
    }
}

/// The degrees that enclose what is searched.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Bounds {
    pub(super) longitudes: Range<f64>,
    pub(super) latitudes: Range<f64>,
}

impl Bounds {
    /// The cell of `center` on a grid whose cells are about as large as the search.
    pub(super) fn middle_cell(&self, center: Point, reach_m: f64) -> Cell {
        let Self { longitudes, latitudes } = self;
        let middle = Cell::around(center, level(center, reach_m));
        let falls_short = middle.moved(0, 1).latitudes().end < latitudes.end
            || middle.moved(0, -1).latitudes().start > latitudes.start
            || middle.moved(1, 0).longitudes().end < longitudes.end
            || middle.moved(-1, 0).longitudes().start > longitudes.start;
        if falls_short && middle.level > 1 {
            Cell::around(center, middle.level - 1)
        } else {
            middle
        }
    }

    /// The scores of `middle`, and of its neighbours on the sides where the bounds reach past it.
    pub(super) fn score_ranges(&self, middle: Cell) -> impl Iterator<Item = Range<f64>> + use<> {
        let covers = |step: i32, cell: Range<f64>, area: &Range<f64>| {
            (step < 0 && cell.start < area.start) || (step > 0 && cell.end > area.end)
        };
        let cells = NEIGHBOURHOOD.map(|(east, north)| {
            let needless = middle.level > 1
                && (covers(east, middle.longitudes(), &self.longitudes)
                    || covers(north, middle.latitudes(), &self.latitudes));
            (!needless).then(|| middle.moved(east, north))
        });
        // On the coarsest grids, steps in opposite directions reach the same cell.
        let distinct = (0..cells.len()).filter(move |&at| !cells[..at].contains(&cells[at]));
        distinct.filter_map(move |at| cells[at]).map(Cell::scores)
    }
}

/// A level whose cells are about as wide as `reach_m`. Cells narrow towards the poles.
fn level(center: Point, reach_m: f64) -> u32 {
    let reaches = std::iter::successors(Some(reach_m), |reach| Some(reach * 2.0));
    let doublings = reaches.take(64).take_while(|&reach| reach < HALF_MAP_M).count() as u32;
    let latitude = center.latitude.abs();
    let margin = 1 + u32::from(latitude > 66.0) + u32::from(latitude > 80.0);
    doublings.saturating_sub(margin).clamp(1, FINEST)
}
