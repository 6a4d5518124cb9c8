fn main() -> std::process::ExitCode {
    p4pcc::main(std::env::args_os())
}
