# Writes the R files that tests/test_reading_formats.py reads. Run it in this folder.
days <- data.frame(
  id = c("007", "008", "007"),
  day = as.Date("2020-01-01") + 0:2,
  sex = factor(c("m", NA, "f"), levels = c("m", "f")),
  town = c("Z\u00fcrich", NA, "Oslo")
)
days$Y <- matrix(c(1:11, NA), 3)
saveRDS(days, "matrix_column.rds")

protected <- days[1:2]
protected$MIN <- I(matrix(1:12 / 2, 3, dimnames = list(NULL, c("0.25", "0.5", "0.75", "1"))))
bare <- matrix(1:12 / 2, 3, dimnames = list(c("a", "b", "c"), NULL))
records <- data.frame(
  id = 5,
  at = as.POSIXct("2020-06-01 23:00", tz = "America/New_York") + 0:2 * 3600,
  worn = c(TRUE, FALSE, TRUE),
  y = c(3L, 4L, 5L)
)
class(records) <- c("tbl_df", "tbl", "data.frame")
note <- "not a table"
save(protected, bare, records, note, file = "objects.RData")
