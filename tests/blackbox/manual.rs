//! The example that opens the page of a data type runs, and replies as its comments say.

use std::fs;

use ruddle_harness::workspace_root;

use crate::start;

const PAGES: [&str; 5] = ["aggregation", "search", "sketches", "timeseries", "vector-sets"];

#[test]
fn the_examples_of_data_types_reply_as_they_say() {
    for name in PAGES {
        let page = fs::read_to_string(workspace_root().join(format!("docs/{name}.md"))).unwrap();
        let server = start(&[]);
        let mut client = server.client();
        for line in page.split("```").nth(1).unwrap().lines().filter(|line| !line.is_empty()) {
            let (request, comment) = line.split_once(" # ").unzip();
            let mut reply = client.ok(request.unwrap_or(line));
            let (Some(expected), mut leaves) = (comment, Vec::new()) else { continue };
            reply.visit_leaves(&mut |leaf| {
                let number = leaf.as_integer().map(|it| it.to_string());
                leaves.extend(number.or_else(|| leaf.as_bytes().map(|_| leaf.text())));
            });
            assert_eq!(leaves.join(" "), expected, "{line}");
        }
    }
}
