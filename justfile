# The commands of CONTRIBUTING.md. Steps that `.ci/run` also takes are scripts in .ci, so that it does not need just.

set positional-arguments

[private]
default:
    @{{ quote(just_executable()) }} --list --unsorted

# Format the Rust code
format *args:
    .ci/format "$@"

# Run rustfmt's check, clippy, shellcheck, actionlint and the benchmark's ESLint
lint:
    .ci/lint

# Run the Rust tests on SQLite, such as `just test --test http device::`
test *args:
    cargo test --locked "$@"

# Run the HTTP tests on a throwaway PostgreSQL
test-postgres *args:
    .ci/with-postgres cargo test --locked --test http "$@"

# Lint, type-check and test the TypeScript and Python verifiers
sdk:
    sdk/check

# Build, then run the interop suite or some of its files
interop *files:
    cargo build --locked --bins --examples
    .ci/released
    HALLPASS_BIN="${HALLPASS_BIN:-${CARGO_TARGET_DIR:-target}/debug/hallpass}" tests/interop/run "$@"

# Run the benchmark or some of its parts
bench *parts:
    benches/run "$@"

# Check that the packaged archive and the fuzz targets compile
archive:
    .ci/archive

# Install the last commit from its archive and from git, and play the main job with each
packages *args:
    tests/packages "$@"

# Fuzz request, document, uri or settings with cargo-fuzz; more arguments go to libFuzzer
fuzz target *args:
    @test -d "fuzz/seeds/$1" || { echo "Name one of:" $(ls fuzz/seeds) >&2; exit 2; }
    mkdir -p "fuzz/corpus/$1"
    target=$1; shift; cargo fuzz run -s none "$target" "fuzz/corpus/$target" "fuzz/seeds/$target" -- "$@"

# Check the dependencies; `just deny advisories` needs the network
deny *checks="licenses bans sources":
    .ci/tool cargo-deny --locked check {{ checks }}

# Build the API documentation, with warnings denied
docs *args:
    .ci/docs "$@"

# Run every check, after installing what they need on Debian
ci:
    .ci/run
