//! The benchmarks' output.

/// As `println!`, but a reader that has gone, such as `head`, ends the program quietly.
macro_rules! print_line {
    ($($argument:tt)*) => {{
        use std::io::Write;
        if writeln!(std::io::stdout(), $($argument)*).is_err() {
            std::process::exit(0);
        }
    }};
}

pub(crate) use print_line;
