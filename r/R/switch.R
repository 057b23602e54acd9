# Living beside bkmr and bkmrhat, whose functions have our names.

PEERS <- c("bkmr", "bkmrhat")
SWITCH <- "fbkmrjax:bkmr"
# These fit nothing with kmbayes(), and bkmr's own do more than ours.
BKMR_DOES_MORE <- c("SimData", "InvestigatePrior", "PlotPriorFits")

replacements <- function() {
  names <- grep("^(fbkmr|replace_bkmr|as[.]mcmc)", getNamespaceExports("fbkmrjax"), value = TRUE, invert = TRUE)
  mget(setdiff(names, if (nzchar(system.file(package = "bkmr"))) BKMR_DOES_MORE), asNamespace("fbkmrjax"))
}

# A version of `::` or `:::` that gives our functions for the peers'. Only scripts see it: a package finds base's first.
redirected <- function(operator, ours) {
  force(operator)
  force(ours)
  function(pkg, name) {
    pkg <- as.character(substitute(pkg))
    name <- as.character(substitute(name))
    if (pkg %in% PEERS && name %in% names(ours)) ours[[name]] else do.call(operator, list(pkg, name))
  }
}

replace_bkmr <- function(on = TRUE) {
  on <- as_switch(on, "on")
  if (SWITCH %in% search()) detach(SWITCH, character.only = TRUE)
  if (on) {
    # A script that loaded bkmrhat counts on coda too.
    for (package in c("fbkmrjax", if (requireNamespace("coda", quietly = TRUE)) "coda")) {
      if (!paste0("package:", package) %in% search()) attachNamespace(package)
    }
    ours <- replacements()
    operators <- list("::" = redirected(base::`::`, ours), ":::" = redirected(base::`:::`, ours))
    base::attach(c(ours, operators), name = SWITCH, warn.conflicts = FALSE)
  }
  invisible()
}

# What to tell a user whose script would call another package's function in place of ours.
masking_note <- function() {
  ours <- replacements()
  homes <- vapply(names(ours), function(name) {
    found <- get0(name, globalenv(), mode = "function")
    if (is.null(found) || identical(found, ours[[name]])) "" else utils::find(name, mode = "function")[1]
  }, "")
  masked <- sort(names(ours)[startsWith(homes, "package:")])
  if (length(masked)) {
    paste0(
      listed(unique(sub("package:", "", homes[masked]))), " masks ", length(masked), " of fbkmrjax's functions, ",
      "such as ", c(grep("^kmbayes(_parallel)?$", masked, value = TRUE), masked)[1],
      "(), which will not use its sampler. Call fbkmrjax::replace_bkmr() to keep fbkmrjax's in front."
    )
  }
}

peer_attached <- function(...) {
  if (SWITCH %in% search()) {
    replace_bkmr()
  } else if ("package:fbkmrjax" %in% search() && !is.null(note <- masking_note())) {
    caution(note, "setup")
  }
}

.onLoad <- function(libname, pkgname) {
  # Otherwise processx keeps the signals by which mclapply learns that its forks have ended. It reads this as it loads.
  if (!nzchar(Sys.getenv("PROCESSX_NOTIFY_OLD_SIGCHLD"))) Sys.setenv(PROCESSX_NOTIFY_OLD_SIGCHLD = "true")
  for (peer in PEERS) setHook(packageEvent(peer, "attach"), peer_attached)
}

.onUnload <- function(libpath) {
  stop_server()
  replace_bkmr(FALSE)
  for (event in vapply(PEERS, packageEvent, "", "attach")) {
    setHook(event, Filter(function(hook) !identical(hook, peer_attached), getHook(event)), "replace")
  }
}
