# Writes the files beside it. The classes of haven and bit64 are set by hand, so it needs no package.
big <- function(high, low) readBin(writeBin(c(rbind(low, high)), raw(), endian = "little"), "double", length(low), endian = "little")
table <- data.frame(unit = rep(c("a", "b"), 3), y = c(1.5, 2, 4, 8, 3, 7))
table$series <- ts(c(3, 1, 4, 1, 5, 9), start = 3)
table$scaled <- scale(table$y, center = FALSE, scale = 2)
table$pair <- cbind(low = 1:6, high = c(11L, NA, 13:16))
table$notes <- list(1, "a", NULL, 1:3, list(), 2)
table$tract <- structure(big(rep(8L, 6), rep(1:2, 3)), class = "integer64")
table$score <- structure(
  c(-1, 2, 95, 4, 5, 6), labels = c(Absent = -1), na_values = -1, na_range = c(90, 99),
  class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
)
table$vote <- structure(c(2, 1, 1, 2, NA, 1), labels = c(yes = 1, no = 2), class = c("haven_labelled", "vctrs_vctr", "double"))
table$stage <- factor(rep(c("post", "pre", "mid"), each = 2), levels = c("pre", "mid", "post"))
table$day <- as.POSIXct(rep(c("2020-01-01", "2020-02-01", "2020-03-01"), each = 2), tz = "Asia/Tokyo")
saveRDS(table, "classes.rds")
