# The Python process: finding it, asking it, and stopping it. fbkmr_jax/bridge/server.py describes the conversation.

PROTOCOL <- 2L
INSTALL <- paste(
  "Run `pip install .` in a clone of fbkmr_jax, and put `fbkmr` on the PATH",
  "or set options(fbkmrjax.python = \"/path/to/python\")."
)

# By R's process ID. A fork, as in mclapply, needs a process of its own and must leave its parent's alone.
servers <- new.env()
own_slot <- function() as.character(Sys.getpid())

python_command <- function() {
  python <- getOption("fbkmrjax.python", Sys.getenv("FBKMR_PYTHON"))
  if (!is.character(python) || length(python) != 1) fail("The option fbkmrjax.python must be one path.", kind = "setup")
  # -P keeps the scripts in the working directory from standing in for Python's modules.
  command <- if (nzchar(python)) c(path.expand(as_native(python)), "-P", "-m", "fbkmr_jax") else "fbkmr"
  program <- Sys.which(command[1])
  if (!nzchar(program)) fail("Cannot find ", command[1], ". ", INSTALL, kind = "setup")
  c(unname(program), command[-1], "bridge")
}

# R puts the system's libraries first on LD_LIBRARY_PATH. A Python from pyenv or conda would then load the system's
# libpython in place of its own, and its modules would fail to import.
python_environment <- function() {
  variables <- c(PYTHONIOENCODING = "utf-8")
  libraries <- Sys.getenv("LD_LIBRARY_PATH")
  script <- file.path(R.home("etc"), "ldpaths")
  if (file.exists(script) && nzchar(libraries)) {
    added <- system(paste("LD_LIBRARY_PATH=; .", shQuote(script), "; echo \"$LD_LIBRARY_PATH\""), intern = TRUE)
    own <- gsub(paste0(added, ":"), "", paste0(libraries, ":"), fixed = TRUE, useBytes = TRUE)
    if (nzchar(added)) variables["LD_LIBRARY_PATH"] <- gsub("^:+|:+$", "", own, useBytes = TRUE)
  }
  variables
}

# Python inherits the environment. Listing it, to pass it on, fails where a value such as PWD is not valid text.
with_variables <- function(variables, code) {
  before <- Sys.getenv(names(variables), NA, names = TRUE)
  on.exit(for (name in names(before)) {
    if (is.na(before[[name]])) Sys.unsetenv(name) else do.call(Sys.setenv, as.list(before[name]))
  })
  do.call(Sys.setenv, as.list(variables))
  code
}

server <- function() {
  command <- python_command()
  running <- servers[[own_slot()]]
  if (!is.null(running) && identical(running$command, command) && running$process$is_alive()) {
    return(running$process)
  }
  stop_server()
  # processx draws random numbers, and results must not depend on whether Python was already running.
  seed <- globalenv()$.Random.seed
  on.exit(if (!is.null(seed)) assign(".Random.seed", seed, globalenv()))
  process <- with_variables(python_environment(), processx::process$new(
    command[1], command[-1],
    stdin = "|", stdout = "|", stderr = "|", encoding = "UTF-8", windows_hide_window = TRUE
  ))
  servers[[own_slot()]] <- list(command = command, process = process)
  process
}

stop_server <- function() {
  process <- servers[[own_slot()]]$process
  if (is.null(process)) {
    return(invisible())
  }
  servers[[own_slot()]] <- NULL
  on.exit(process$kill())
  close(process$get_input_connection())
  process$wait(2000)
}

# Where progress is shown: on a console that someone watches, or in a log.
console <- function() {
  watched <- (interactive() || isatty(stderr())) && !isTRUE(getOption("knitr.in.progress"))
  list(watched = watched, width = getOption("width"), unicode = l10n_info()[["UTF-8"]])
}

# Run one of the calls in fbkmr_jax/bridge/calls.py on these arguments.
python <- function(call, ...) {
  folder <- tempfile("fbkmr", tempdir(check = TRUE))
  dir.create(folder, mode = "0700")
  on.exit(unlink(folder, recursive = TRUE))
  write_value(list(...), folder)
  process <- server()
  last <- NULL
  # However R leaves early, by an interrupt or by a handler of a warning, Python must not work on.
  on.exit(if (is.null(last)) stop_server(), add = TRUE, after = FALSE)
  # R would cut a long warning or error short of its remedy.
  before <- options(warning.length = 8170)
  on.exit(options(before), add = TRUE)
  request <- list(
    protocol = PROTOCOL, call = call, folder = hexadecimal(folder), directory = hexadecimal(getwd() %||% folder),
    console = console()
  )
  # If the process has gone already, await() says why.
  try(process$write_input(paste0(jsonlite::toJSON(request, auto_unbox = TRUE), "\n")), silent = TRUE)
  last <- await(process)
  if (last$event == "error") fail(last$text, kind = last$kind, traceback = last$traceback)
  read_value(folder)
}

# Pass on progress and warnings until the answer comes.
await <- function(process) {
  said <- ""
  repeat {
    process$poll_io(200)
    alive <- process$is_alive()
    lines <- process$read_output_lines()
    progress <- process$read_error()
    said <- paste0(substring(said, nchar(said) - 2000), progress)
    if (!length(lines) && !alive) ended(process, said)
    if (!grepl(NOT_INSTALLED, said)) cat(as_native(progress), file = stderr())
    for (line in lines) {
      # A wrapper script, or a site's start-up file, may print before the conversation begins.
      if (!startsWith(line, "{\"event\"")) next
      event <- jsonlite::parse_json(line)
      if (event$event != "warning") {
        return(event)
      }
      if (nzchar(said) && !endsWith(said, "\n")) {
        cat("\n", file = stderr()) # a warning starts below a bar, not within it
        said <- paste0(said, "\n")
      }
      caution(event$text, event$kind)
    }
  }
}

NOT_INSTALLED <- "No module named '?fbkmr_jax|No such command 'bridge'|Unknown option: -P"

ended <- function(process, said) {
  if (grepl(NOT_INSTALLED, said)) fail("The Python package is absent or too old. ", INSTALL, kind = "setup")
  status <- process$get_exit_status()
  reason <- if (identical(status, -9L)) "The system may have run out of memory." else sub(".*\n", "", trimws(said))
  fail("Python ended without an answer (status ", status, "). ", reason, kind = "python", traceback = said)
}
