//! The longest common subsequence of two strings, by the classic table.
//!
//! Along a row of that table a length either stays or grows by one, so a cell is one bit, and an
//! addition fills 64 of them at once (Hyyrö, "Bit-parallel LCS-length computation revisited").

use ruddle_dispatch::prelude::*;

/// Bytes that are side by side in both strings, by where they start in each.
struct Run {
    starts: [usize; 2],
    len: usize,
}

const STRIP: usize = u64::BITS as usize;

/// The table in strips of 64 columns, each with a word for every byte of `first`. A bit is set where
/// the length is that of the cell to its left.
fn table(first: &[u8], second: &[u8]) -> Vec<u64> {
    let mut table = Vec::with_capacity(first.len() * second.len().div_ceil(STRIP));
    let (mut carries, mut columns_of) = (vec![false; first.len()], [0_u64; 256]);
    for strip in second.chunks(STRIP) {
        for (column, &byte) in strip.iter().enumerate() {
            columns_of[usize::from(byte)] |= 1 << column;
        }
        let mut level = u64::MAX;
        table.extend(first.iter().zip(&mut carries).map(|(&byte, carry)| {
            let equal = columns_of[usize::from(byte)];
            let (sum, carried) = level.carrying_add(level & equal, *carry);
            (level, *carry) = (sum | level & !equal, carried);
            level
        }));
        strip.iter().for_each(|&byte| columns_of[usize::from(byte)] = 0);
    }
    table
}

/// The runs of a longest common subsequence, last first. Ties are broken as Redis breaks them.
fn common_runs(first: &[u8], second: &[u8]) -> Vec<Run> {
    let table = table(first, second);
    let grows_at = |row: usize, column: usize| {
        table[column / STRIP * first.len() + row] >> (column % STRIP) & 1 == 0
    };
    let mut runs = Vec::<Run>::new();
    let (mut row, mut column) = (first.len(), second.len());
    while row > 0 && column > 0 {
        if first[row - 1] == second[column - 1] {
            let continued = runs.pop_if(|run| run.starts == [row, column]).map_or(0, |run| run.len);
            (row, column) = (row - 1, column - 1);
            runs.push(Run { starts: [row, column], len: continued + 1 });
        } else if grows_at(row - 1, column - 1) {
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
        let mut common = Vec::with_capacity(total);
        for run in runs.iter().rev() {
            common.extend_from_slice(&first[run.starts[0]..][..run.len]);
        }
        cx.reply.bulk(common);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_table_of_bits_holds_the_table_of_lengths() {
        let mut rng = fastrand::Rng::with_seed(1);
        for letters in (1..60).map(|round| round % 6 + 1) {
            let [first, second] =
                [(); 2].map(|()| Vec::from_iter((0..rng.usize(..200)).map(|_| rng.u8(..letters))));
            let (table, mut above) = (table(&first, &second), vec![0; second.len() + 1]);
            for (row, byte) in first.iter().enumerate() {
                let mut lengths = vec![0];
                for (column, other) in second.iter().enumerate() {
                    let left = lengths[column];
                    lengths.push(if byte == other {
                        above[column] + 1
                    } else {
                        above[column + 1].max(left)
                    });
                    let bit = table[column / STRIP * first.len() + row] >> (column % STRIP) & 1;
                    assert_eq!(lengths[column + 1], left + 1 - bit);
                }
                above = lengths;
            }
        }
    }
}
