module proctor/guest

go 1.21
