//! Runs the random simulation for the seeds from FIRST up to, but without, END.

use std::process::ExitCode;

fn main() -> ExitCode {
    let numbers: Result<Vec<u64>, _> = std::env::args().skip(1).map(|word| word.parse()).collect();
    let Ok(&[first, end]) = numbers.as_deref() else {
        eprintln!("usage: seeds FIRST END");
        return ExitCode::FAILURE;
    };
    let failures = (first..end).filter_map(|seed| hpim_sim::random::run(seed).err());
    let failed = failures.inspect(|why| println!("{why}")).count();
    println!("{} passed, {failed} failed", (first..end).count() - failed);
    if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
