# A formula of R's as the text that Python reads.

formula_text <- function(formula) {
  if (length(formula) != 2) fail("Give the covariates' formula without a left side, as in ~ age + sex.")
  # deparse() escapes what the locale cannot read, so such names and texts pass through it as numbers.
  wide <- character()
  masked <- function(part) {
    if (is.call(part)) {
      return(as.call(lapply(part, masked)))
    }
    if (!(is.name(part) || is.character(part)) || !any(is_wide(as.character(part)))) {
      return(part)
    }
    quote <- if (is.name(part)) "`" else "\""
    inner <- if (is.name(part)) as_utf8(part) else gsub("([\"\\\\])", "\\\\\\1", as_utf8(part))
    wide <<- c(wide, paste0(quote, inner, quote))
    as.name(sprintf(".wide%d.", length(wide)))
  }
  text <- paste(deparse(masked(formula[[2]]), width.cutoff = 500, backtick = TRUE), collapse = " ")
  outside_quotes <- "(?:`[^`]*`|\"(?:[^\"\\\\]|\\\\.)*\")(*SKIP)(*FAIL)|"
  words <- c(
    "**" = "\\^", "C(" = "(?<![\\w.])(?:as\\.)?factor\\(",
    "True" = "(?<![\\w.])TRUE(?![\\w.])", "False" = "(?<![\\w.])FALSE(?![\\w.])"
  )
  for (word in names(words)) text <- gsub(paste0(outside_quotes, words[[word]]), word, text, perl = TRUE)
  places <- gregexpr("[.]wide[0-9]+[.]", text)
  if (length(wide)) regmatches(text, places) <- list(wide)
  text
}
