version: "2"

run:
  build-tags: [e2e, bench]

linters:
  default: none
  enable:
    - bodyclose
    - depguard
    - errcheck
    - errorlint
    - forbidigo
    - govet
    - ineffassign
    - misspell
    - revive
    - staticcheck
    - unconvert
    - unused
  settings:
    depguard:
      rules:
        pebble:
          # Tests may use Pebble's crashable file system.
          # The copy of the PLC directory is a cache with a database of its own, so that it stays out of backups and can be deleted.
          files: ["!**/store/**", "!**/internal/plc/**", "!$test"]
          deny:
            - pkg: github.com/cockroachdb/pebble
              desc: only package store knows the repos' database
        simnet:
          files: ["**/internal/simnet/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/starmirror/starmirror/internal/simnet
          deny:
            - pkg: github.com/starmirror/starmirror
              desc: simnet is the independent side of every test, so it uses none of our code
    forbidigo:
      analyze-types: true
      forbid:
        - pattern: ^store\.(Store\.(NewBatch|NewLoader|SaveCursor|Sync|Adopt|Checked)|Note\.Save)$
          msg: only package ledger writes to the store
    errorlint:
      # Wrapping is a choice: %v keeps a cause out of a package's API.
      errorf: false
    revive:
      rules:
        - name: context-as-argument
          arguments:
            - allowTypesBefore: "*testing.T,*testing.B,testing.TB"
        - name: error-naming
        - name: error-return
        - name: exported
          arguments: [disableStutteringCheck]
        - name: package-comments
        - name: receiver-naming
  exclusions:
    # Leaves out Close, Flush, os.Remove and the print functions.
    presets: [std-error-handling]
    rules:
      # Test helpers close bodies in t.Cleanup, which the linter cannot follow.
      - path: _test\.go
        linters: [bodyclose]
      - path: (_test\.go|^store/|^internal/ledger/)
        linters: [forbidigo]

formatters:
  enable: [gofmt]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
