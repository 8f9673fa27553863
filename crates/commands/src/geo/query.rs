//! The arguments of the search commands, which differ in spelling and not in meaning.

use ruddle_datatypes::SortedSet;
use ruddle_datatypes::geohash::{Area, Point, Polygon, Shape};
use ruddle_datatypes::number::parse_double;
use ruddle_datatypes::sorted_set::Direction;
use ruddle_dispatch::prelude::*;

use super::{Unit, locate, read_point};

/// Which options a command takes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Dialect {
    /// The area comes first, and `STORE key` or `STOREDIST key` may follow.
    Radius,
    RadiusReadOnly,
    /// The area is given by options.
    Search,
    /// The destination comes first, and `STOREDIST` stands alone.
    SearchStore,
}

#[derive(Clone, Copy, PartialEq)]
enum Center {
    /// It has no place if the key does not exist.
    Member(Option<Point>),
    Point(Point),
}

#[derive(Default)]
pub(super) struct Query<'a> {
    center: Option<Center>,
    extent: Option<(Shape, Unit)>,
    /// Stands for both the center and the extent.
    pub(super) polygon: Option<Polygon>,
    pub(super) order: Option<Direction>,
    pub(super) count: Option<usize>,
    /// The first `count` found will do, rather than the nearest.
    pub(super) any: bool,
    pub(super) with_distance: bool,
    pub(super) with_hash: bool,
    pub(super) with_point: bool,
    pub(super) destination: Option<&'a [u8]>,
    pub(super) store_distance: bool,
}

impl<'a> Query<'a> {
    pub(super) fn read_center_point(&mut self, args: &mut Args) -> Outcome {
        self.center = Some(Center::Point(read_point(args)?));
        Ok(())
    }

    pub(super) fn read_center_member(
        &mut self,
        args: &mut Args,
        set: Option<&SortedSet>,
    ) -> Outcome {
        let point = locate(set, args.bytes()?);
        self.center = Some(Center::Member(point));
        if point.is_none() && set.is_some() { Err(Error::NoSuchPlace) } else { Ok(()) }
    }

    pub(super) fn read_radius(&mut self, args: &mut Args) -> Outcome {
        let radius = read_length(args, "radius")?;
        if radius < 0.0 {
            return Err(Error::NegativeRadius);
        }
        let unit = Unit::read(args)?;
        self.extent = Some((Shape::Circle { radius_m: unit.to_metres(radius) }, unit));
        Ok(())
    }

    fn read_box(&mut self, args: &mut Args) -> Outcome {
        let (width, height) = (read_length(args, "width")?, read_length(args, "height")?);
        if width < 0.0 || height < 0.0 {
            return Err(Error::NegativeBox);
        }
        let unit = Unit::read(args)?;
        self.extent = Some((
            Shape::Box { width_m: unit.to_metres(width), height_m: unit.to_metres(height) },
            unit,
        ));
        Ok(())
    }

    fn read_polygon(&mut self, args: &mut Args) -> Outcome {
        let count =
            args.integer_or(i32::MIN.into()..=i32::MAX.into(), Error::InvalidVertexCount)?;
        if count < 3 || count as usize > args.len() / 2 {
            return Err(Error::TooFewVertices);
        }
        self.polygon =
            Polygon::new((0..count).map(|_| read_point(args)).collect::<Result<_, _>>()?);
        Ok(())
    }

    /// Reads the rest of the request, and checks the whole.
    pub(super) fn read_options(
        &mut self,
        mut args: Args<'a>,
        dialect: Dialect,
        set: Option<&SortedSet>,
    ) -> Outcome {
        let names_area = matches!(dialect, Dialect::Search | Dialect::SearchStore);
        while let Some(option) = args.option() {
            let from_point = matches!(self.center, Some(Center::Point(_)));
            let from_member = matches!(self.center, Some(Center::Member(_)));
            let by_radius = matches!(self.extent, Some((Shape::Circle { .. }, _)));
            let by_box = matches!(self.extent, Some((Shape::Box { .. }, _)));
            let takes_area = names_area && self.polygon.is_none();
            match (&*option, args.len()) {
                (b"WITHDIST", _) => self.with_distance = true,
                (b"WITHHASH", _) => self.with_hash = true,
                (b"WITHCOORD", _) => self.with_point = true,
                (b"ANY", _) => self.any = true,
                (b"ASC", _) => self.order = Some(Direction::Ascending),
                (b"DESC", _) => self.order = Some(Direction::Descending),
                (b"COUNT", _) => match args.integer()? {
                    count @ 1.. => self.count = Some(count as usize),
                    _ => return Err(Error::PlaceCountNotPositive),
                },
                (word @ (b"STORE" | b"STOREDIST"), _) if dialect == Dialect::Radius => {
                    self.destination = Some(args.key()?);
                    self.store_distance = word == b"STOREDIST";
                }
                (b"STOREDIST", _) if dialect == Dialect::SearchStore => self.store_distance = true,
                (b"FROMMEMBER", 1..) if takes_area && !from_point => {
                    self.read_center_member(&mut args, set)?
                }
                (b"FROMLONLAT", 2..) if takes_area && !from_member => {
                    self.read_center_point(&mut args)?
                }
                (b"BYRADIUS", 2..) if takes_area && !by_box => self.read_radius(&mut args)?,
                (b"BYBOX", 3..) if takes_area && !by_radius => self.read_box(&mut args)?,
                (b"BYPOLYGON", 2..)
                    if names_area && self.center.is_none() && self.extent.is_none() =>
                {
                    self.read_polygon(&mut args)?
                }
                _ => return Err(Error::Syntax),
            }
        }

        let needs_area = names_area && self.polygon.is_none();
        let sent_name = || args.request()[0].to_vec();
        if self.destination.is_some() && self.details() > 0 {
            Err(Error::StoreWithDetails(if names_area {
                "GEOSEARCHSTORE"
            } else {
                "STORE option in GEORADIUS"
            }))
        } else if needs_area && self.center.is_none() {
            Err(Error::SearchNeedsCenter(sent_name()))
        } else if needs_area && self.extent.is_none() {
            Err(Error::SearchNeedsShape(sent_name()))
        } else if self.any && self.count.is_none() {
            Err(Error::AnyWithoutCount)
        } else {
            Ok(())
        }
    }

    /// How many things the reply tells of each place, beside its name.
    pub(super) fn details(&self) -> usize {
        usize::from(self.with_distance) + usize::from(self.with_hash) + usize::from(self.with_point)
    }

    /// Where to search and the unit to answer in, unless that rests on a key that does not exist.
    pub(super) fn area(&self) -> Option<(Area, Unit)> {
        let (Center::Member(Some(center)) | Center::Point(center)) = self.center? else {
            return None;
        };
        self.extent.map(|(shape, unit)| (Area { center, shape }, unit))
    }
}

fn read_length(args: &mut Args, name: &'static str) -> Result<f64, Error> {
    parse_double(args.bytes()?).ok_or(Error::LengthNotNumber(name))
}
