//! The longest common subsequence of two strings, by the classic table.

use ruddle_dispatch::prelude::*;

/// Bytes that are side by side in both strings, by where they start in each.
struct Run {
    starts: [usize; 2],
    len: usize,
}

/// The runs of a longest common subsequence, last first. Ties are broken as Redis breaks them.
fn common_runs(first: &[u8], second: &[u8]) -> Vec<Run> {
    let width = second.len() + 1;
    let mut lengths = vec![0u32; (first.len() + 1) * width];
    for (row, byte) in first.iter().enumerate() {
        let (above, current) = lengths[row * width..].split_at_mut(width);
        let mut left = 0;
        for ((cell, above), other) in current[1..].iter_mut().zip(above.windows(2)).zip(second) {
            left = if byte == other { above[0] + 1 } else { above[1].max(left) };
            *cell = left;
        }
    }

    let mut runs = Vec::<Run>::new();
    let (mut row, mut column) = (first.len(), second.len());
    while row > 0 && column > 0 {
        if first[row - 1] == second[column - 1] {
            let continued = runs.pop_if(|run| run.starts == [row, column]).map_or(0, |run| run.len);
            (row, column) = (row - 1, column - 1);
            runs.push(Run { starts: [row, column], len: continued + 1 });
        } else if lengths[(row - 1) * width + column] > lengths[row * width + column - 1] {
            row -= 1;
        } else {
            column -= 1;
        }
    }
    runs
}

command! {
    name: "lcs", arity: -3, flags: [READONLY], acl: [STRING], keys: [range(1, 1, 1, RO | ACCESS)],
    syntax: "key1 key2 [LEN] [IDX] [MINMATCHLEN length] [WITHMATCHLEN]",
    summary: "Finds the longest subsequence that two strings share.",
    run: lcs,
}

fn lcs(cx: &mut Context, mut args: Args) -> Outcome {
    let strings = [args.key()?, args.key()?]
        .map(|key| cx.db.read_string(key).map(|found| found.map(|it| it.text())));
    let [Ok(first), Ok(second)] = strings else { return Err(Error::LcsNeedsStrings) };
    let (first, second) =
        (first.as_deref().unwrap_or_default(), second.as_deref().unwrap_or_default());
    let (mut only_len, mut with_positions, mut with_run_len, mut shortest_run) =
        (false, false, false, 0);
    while let Some(option) = args.option() {
        match &*option {
            b"LEN" => only_len = true,
            b"IDX" => with_positions = true,
            b"WITHMATCHLEN" => with_run_len = true,
            b"MINMATCHLEN" => shortest_run = args.integer()?.max(0) as usize,
            _ => return Err(Error::Syntax),
        }
    }
    if only_len && with_positions {
        return Err(Error::LcsLenWithIdx);
    }
    if (first.len() + 1).saturating_mul(second.len() + 1)
        > cx.config.limits.proto_max_bulk_len / size_of::<u32>()
    {
        return Err(Error::LcsTooLarge);
    }

    let mut runs = common_runs(first, second);
    let total = runs.iter().map(|run| run.len).sum();
    if only_len {
        cx.reply.count(total);
    } else if with_positions {
        runs.retain(|run| run.len >= shortest_run);
        cx.reply.map(2);
        cx.reply.bulk("matches");
        cx.reply.array(runs.len());
        for run in runs {
            cx.reply.array(2 + usize::from(with_run_len));
            for start in run.starts {
                cx.reply.array(2);
                cx.reply.count(start);
                cx.reply.count(start + run.len - 1);
            }
            if with_run_len {
                cx.reply.count(run.len);
            }
        }
        cx.reply.bulk("len");
        cx.reply.count(total);
    } else {
        cx.reply.bulk(
            runs.iter()
                .rev()
                .flat_map(|run| &first[run.starts[0]..][..run.len])
                .copied()
                .collect::<Vec<_>>(),
        );
    }
    Ok(())
}
