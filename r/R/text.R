# Text and file names in any locale. R often holds bytes that its locale cannot read: UTF-8 under LC_ALL=C, or Latin-1
# from a file that was read without its encoding.

is_wide <- function(text) grepl("[^\001-\177]", text, useBytes = TRUE)

as_utf8 <- function(text) {
  text <- as.character(text)
  read <- function(pending, from) iconv(text[pending], from, "UTF-8")
  found <- replace(text, is_wide(text), NA)
  latin <- Encoding(text) == "latin1"
  native <- is.na(found) & Encoding(text) == "unknown"
  found[native] <- read(native, "")
  for (from in c("UTF-8", "CP1252", "latin1")) {
    pending <- is.na(found) & !(latin & from == "UTF-8")
    found[pending] <- read(pending, from)
  }
  found
}

# For the console or the file system. What the locale cannot hold stays UTF-8, where R would write <U+00B5>.
as_native <- function(text) {
  marked <- Encoding(text) != "unknown"
  wide <- as_utf8(text[marked])
  native <- iconv(wide, "UTF-8", "")
  native[is.na(native)] <- wide[is.na(native)]
  Encoding(native) <- "unknown"
  replace(text, marked, native)
}

hexadecimal <- function(path) paste(charToRaw(as_native(path)), collapse = "")

# Several paths become a list. Anything but text is left for Python to judge.
as_path <- function(path) {
  if (!is.character(path) || anyNA(path)) {
    return(path)
  }
  paths <- lapply(path.expand(as_native(path)), structure, class = "fbkmr_path")
  if (length(paths) == 1) paths[[1]] else paths
}

# The bytes that R had for each such text, by its UTF-8. Python's answers are spelt with them again, since R would
# not find the two equal.
spellings <- list2env(list(utf8 = character(), own = character()))

sent_text <- function(text) {
  text <- as.character(text)
  utf8 <- as_utf8(text)
  wide <- is_wide(text)
  odd <- wide & Encoding(text) == "unknown" & is.na(iconv(text, "", "UTF-8"))
  stay <- !spellings$utf8 %in% utf8[wide]
  spellings$utf8 <- c(spellings$utf8[stay], utf8[odd])
  spellings$own <- c(spellings$own[stay], text[odd])
  I(utf8)
}

received_text <- function(texts) {
  text <- as.character(unlist(texts))
  if (!length(spellings$utf8)) {
    return(text)
  }
  whole <- match(text, spellings$utf8)
  inner <- match(sub("^\\w+\\[(.*)\\]$", "\\1", text), spellings$utf8) # as in value[lead]
  known <- !is.na(inner)
  text[known] <- paste0(sub("\\[.*", "[", text[known]), spellings$own[inner[known]], "]")
  replace(text, !is.na(whole), spellings$own[whole[!is.na(whole)]])
}
