//! Finding the places within a circle, a box or a polygon.

use std::ops::Range;

use ruddle_datatypes::SortedSet;
use ruddle_datatypes::geohash::Point;
use ruddle_datatypes::listpack::Element;
use ruddle_datatypes::sorted_set::Direction;
use ruddle_dispatch::keys::{ACCESS, KeyFlags, OW, RO, UPDATE};
use ruddle_dispatch::limits;
use ruddle_dispatch::prelude::*;
use ruddle_resp::Writer;

use super::query::{Dialect, Query};
use super::{Unit, write_distance, write_point};
use crate::sorted_sets::{propagate_members, sort};

command! {
    name: "geosearch", arity: -7, flags: [READONLY], acl: [GEO], keys: [at(1, RO | ACCESS)],
    syntax: "key [FROMMEMBER member | FROMLONLAT longitude latitude] \
        <BYRADIUS radius <M|KM|FT|MI> | BYBOX width height <M|KM|FT|MI> | BYPOLYGON count longitudes-and-latitudes> \
        [ASC | DESC] [COUNT count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]",
    summary: "Lists the members within a circle or a box around a center, or within a polygon.",
    run: |cx, args| search(cx, args, Dialect::Search, Start::Options),
}

command! {
    name: "geosearchstore", arity: -8, flags: [WRITE, DENYOOM], acl: [GEO],
    keys: [at(1, OW | UPDATE), at(2, RO | ACCESS)],
    syntax: "destination source [FROMMEMBER member | FROMLONLAT longitude latitude] \
        <BYRADIUS radius <M|KM|FT|MI> | BYBOX width height <M|KM|FT|MI> | BYPOLYGON count longitudes-and-latitudes> \
        [ASC | DESC] [COUNT count [ANY]] [STOREDIST]",
    summary: "Copies the members within a circle, a box or a polygon to a key.",
    run: |cx, args| search(cx, args, Dialect::SearchStore, Start::Options),
}

command! {
    name: "georadius", arity: -6, flags: [WRITE, DENYOOM], acl: [GEO],
    keys: [at(1, RO | ACCESS), after("STORE", 6, 0, 0, OW | UPDATE), after("STOREDIST", 6, 0, 0, OW | UPDATE)],
    find_keys: radius_keys::<6>,
    syntax: "key longitude latitude radius M|KM|FT|MI [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC | DESC] \
        [STORE key | STOREDIST key]",
    summary: "Lists or copies the members near a point.",
    run: |cx, args| search(cx, args, Dialect::Radius, Start::Point),
}

command! {
    name: "georadius_ro", arity: -6, flags: [READONLY], acl: [GEO], keys: [at(1, RO | ACCESS)],
    syntax: "key longitude latitude radius M|KM|FT|MI [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC | DESC]",
    summary: "Lists the members near a point.",
    run: |cx, args| search(cx, args, Dialect::RadiusReadOnly, Start::Point),
}

command! {
    name: "georadiusbymember", arity: -5, flags: [WRITE, DENYOOM], acl: [GEO],
    keys: [at(1, RO | ACCESS), after("STORE", 5, 0, 0, OW | UPDATE), after("STOREDIST", 5, 0, 0, OW | UPDATE)],
    find_keys: radius_keys::<5>,
    syntax: "key member radius M|KM|FT|MI [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC | DESC] \
        [STORE key | STOREDIST key]",
    summary: "Lists or copies the members near another.",
    run: |cx, args| search(cx, args, Dialect::Radius, Start::Member),
}

command! {
    name: "georadiusbymember_ro", arity: -5, flags: [READONLY], acl: [GEO], keys: [at(1, RO | ACCESS)],
    syntax: "key member radius M|KM|FT|MI [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC | DESC]",
    summary: "Lists the members near another.",
    run: |cx, args| search(cx, args, Dialect::RadiusReadOnly, Start::Member),
}

/// The key specs find the first destination of each kind, but the last one is written. Access
/// control and routing must see that one, so this reports them all.
fn radius_keys<const OPTIONS: usize>(request: &[&[u8]], visit: &mut dyn FnMut(usize, KeyFlags)) {
    visit(1, RO | ACCESS);
    let mut positions = OPTIONS..request.len();
    while let Some(position) = positions.next() {
        let is = |keyword: &[u8]| request[position].eq_ignore_ascii_case(keyword);
        if (is(b"STORE") || is(b"STOREDIST"))
            && let Some(key) = positions.next()
        {
            visit(key, OW | UPDATE);
        }
    }
}

/// What follows the key.
#[derive(Clone, Copy)]
enum Start {
    Point,
    Member,
    Options,
}

struct Place<'a> {
    name: Element<'a>,
    score: f64,
    /// In the query's unit, once the search is complete; until then in metres.
    distance: f64,
}

fn search(cx: &mut Context, mut args: Args, dialect: Dialect, start: Start) -> Outcome {
    let mut query = Query::default();
    if dialect == Dialect::SearchStore {
        query.destination = Some(args.key()?);
    }
    let set = cx.db.read::<SortedSet>(args.key()?)?;
    match start {
        Start::Point => {
            query.read_center_point(&mut args).and_then(|()| query.read_radius(&mut args))?
        }
        Start::Member if set.is_none() => drop(args.take(3)),
        Start::Member => {
            query.read_center_member(&mut args, set).and_then(|()| query.read_radius(&mut args))?
        }
        Start::Options => {}
    }
    query.read_options(args, dialect, set)?;

    let places = set.and_then(|set| find(set, &query)).unwrap_or_default();
    let Some(destination) = query.destination else {
        write_places(cx.reply, &places, &query);
        return Ok(());
    };
    let score = |place: &Place<'_>| if query.store_distance { place.distance } else { place.score };
    let mut members: Vec<_> = places.iter().map(|place| (score(place), place.name)).collect();
    sort(&mut members);
    if query.polygon.is_some() {
        propagate_members(cx.effects, destination, &members);
    }
    let found = SortedSet::from_sorted(&members, limits::sorted_set(cx.config));
    cx.reply.count(found.len());
    let event =
        if dialect == Dialect::SearchStore { Event::GeoSearchStore } else { Event::GeoRadiusStore };
    cx.db.store(destination, found, event);
    Ok(())
}

/// The first `most` places among `ranges` for which `distance_if_inside_m` has an answer.
fn collect_inside(
    set: &SortedSet,
    ranges: impl Iterator<Item = Range<f64>>,
    distance_if_inside_m: impl Fn(Point) -> Option<f64>,
    most: usize,
) -> Vec<Place<'_>> {
    let candidates = ranges.flat_map(|scores| set.range(set.ranks_by_score(scores)));
    let inside = candidates.filter_map(|entry| {
        let score = entry.score();
        let distance = distance_if_inside_m(Point::from_score(score))?;
        Some(Place { name: entry.member(), score, distance })
    });
    inside.take(most).collect()
}

fn find<'a>(set: &'a SortedSet, query: &Query<'_>) -> Option<Vec<Place<'a>>> {
    let count = query.count.unwrap_or(usize::MAX);
    let most = if query.any { count } else { usize::MAX };
    let (mut places, unit) = if let Some(polygon) = &query.polygon {
        let distance = |point| polygon.distance_if_inside_m(point);
        (collect_inside(set, polygon.score_ranges(), distance, most), Unit::METRE)
    } else {
        let (area, unit) = query.area()?;
        let distance = |point| area.distance_if_inside_m(point);
        (collect_inside(set, area.score_ranges(), distance, most), unit)
    };

    let nearest_first = (query.count.is_some() && !query.any).then_some(Direction::Ascending);
    if let Some(order) = query.order.or(nearest_first) {
        let sign = if order == Direction::Ascending { 1.0 } else { -1.0 };
        let compare =
            |a: &Place<'_>, b: &Place<'_>| (sign * a.distance).total_cmp(&(sign * b.distance));
        if count < places.len() {
            // Drop the places that cannot be among the first, keeping the order that decides ties.
            let mut distances: Vec<_> = places.iter().map(|place| sign * place.distance).collect();
            let (_, &mut last, _) = distances.select_nth_unstable_by(count - 1, f64::total_cmp);
            places.retain(|place| sign * place.distance <= last);
        }
        places.sort_by(compare);
        places.truncate(count);
    }
    places.iter_mut().for_each(|place| place.distance = unit.measure(place.distance));
    Some(places)
}

fn write_places(reply: &mut Writer, places: &[Place<'_>], query: &Query<'_>) {
    reply.array(places.len());
    for place in places {
        if query.details() > 0 {
            reply.array(1 + query.details());
        }
        reply.element(place.name);
        if query.with_distance {
            write_distance(reply, place.distance);
        }
        if query.with_hash {
            reply.integer(place.score as i64);
        }
        if query.with_point {
            write_point(reply, Point::from_score(place.score));
        }
    }
}
