//! Internal: what `cargo xtask fuzz` runs.
//!
//! A target takes any bytes and must neither panic, hang nor take memory out of proportion. Most also
//! check a property, such as that what was accepted reads the same once it is written out again.

mod aggregation;
mod cluster;
mod commands;
mod files;
mod indexes;
mod json;
mod lua;
mod resp;
mod rig;
mod settings;
mod sketches;
mod timeseries;
mod vectors;

use ruddle_consensus::fuzz as quorum;

/// One thing to fuzz.
pub struct Target {
    /// Its name on the command line.
    pub name: &'static str,
    /// Tries one input, and panics on a fault.
    pub run: fn(&[u8]),
    /// Valid inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

/// Every target.
pub const TARGETS: [Target; 31] = [
    Target { name: "resp", run: resp::run, seeds: resp::seeds },
    Target { name: "rdb", run: files::rdb, seeds: files::rdb_seeds },
    Target { name: "restore", run: commands::restore, seeds: commands::restore_seeds },
    Target { name: "sketch-dump", run: sketches::restore, seeds: sketches::restore_seeds },
    Target { name: "sketch-chunk", run: sketches::chunk, seeds: sketches::chunk_seeds },
    Target { name: "index-schema", run: indexes::schema, seeds: indexes::schema_seeds },
    Target { name: "index-dump", run: indexes::dump, seeds: indexes::dump_seeds },
    Target { name: "query", run: indexes::query, seeds: indexes::query_seeds },
    Target {
        name: "expression",
        run: aggregation::expression,
        seeds: aggregation::expression_seeds,
    },
    Target { name: "aggregation", run: aggregation::steps, seeds: aggregation::step_seeds },
    Target { name: "suggestions", run: aggregation::restore, seeds: aggregation::restore_seeds },
    Target { name: "aof", run: files::aof, seeds: files::aof_seeds },
    Target { name: "vector-set-dump", run: vectors::restore, seeds: vectors::restore_seeds },
    Target { name: "vector-set-filter", run: vectors::filter, seeds: vectors::filter_seeds },
    Target { name: "manifest", run: files::manifest, seeds: files::manifest_seeds },
    Target { name: "config", run: settings::config, seeds: settings::config_seeds },
    Target { name: "acl", run: settings::acl, seeds: settings::acl_seeds },
    Target { name: "bus", run: cluster::bus, seeds: cluster::bus_seeds },
    Target { name: "migration", run: cluster::migration, seeds: cluster::migration_seeds },
    Target { name: "nodes-conf", run: cluster::nodes_conf, seeds: cluster::nodes_conf_seeds },
    Target { name: "series-dump", run: timeseries::restore, seeds: timeseries::restore_seeds },
    Target { name: "series-query", run: timeseries::query, seeds: timeseries::query_seeds },
    Target { name: "quorum-files", run: quorum::files, seeds: quorum::files_seeds },
    Target { name: "quorum-wire", run: quorum::messages, seeds: quorum::messages_seeds },
    Target { name: "json-text", run: json::text, seeds: json::text_seeds },
    Target { name: "json-path", run: json::path, seeds: json::path_seeds },
    Target { name: "json-dump", run: json::restore, seeds: json::restore_seeds },
    Target { name: "cjson", run: lua::cjson, seeds: lua::cjson_seeds },
    Target { name: "cmsgpack", run: lua::cmsgpack, seeds: lua::cmsgpack_seeds },
    Target { name: "struct", run: lua::structs, seeds: lua::struct_seeds },
    Target { name: "commands", run: commands::sequence, seeds: commands::sequence_seeds },
];

fn owned(seeds: &[&[u8]]) -> Vec<Vec<u8>> {
    seeds.iter().map(|seed| seed.to_vec()).collect()
}

#[cfg(test)]
mod tests {
    use super::TARGETS;

    #[test]
    fn every_target_takes_its_seeds_whole_and_damaged() {
        let mut random = fastrand::Rng::with_seed(1);
        for target in TARGETS {
            let seeds = (target.seeds)();
            assert!(!seeds.is_empty(), "{} has no seeds", target.name);
            for mut input in random.choose_multiple(seeds, 20) {
                (target.run)(&input);
                for _ in 0..5 {
                    let place = random.usize(..input.len());
                    input[place] = random.u8(..);
                    (target.run)(&input);
                }
            }
        }
    }
}
