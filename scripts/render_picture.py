"""Render a 2D result as a landscape: xvfb-run pvpython render_picture.py XDMF PNG."""

import sys

from paraview import simple

source = simple.Xdmf3ReaderS(FileName=[sys.argv[1]])
source.UpdatePipeline(0.0)
height = source.PointData["u"].GetRange()[1]
warped = simple.WarpByScalar(Input=source, Scalars=["POINTS", "u"], ScaleFactor=1.1 / height)
view = simple.CreateRenderView(ViewSize=[800, 440], OrientationAxesVisibility=0)
view.UseColorPaletteForBackground, view.Background = 0, [1, 1, 1]
shown = simple.Show(warped, view)
simple.ColorBy(shown, ("POINTS", "u"))
shown.SetRepresentationType("Surface With Edges")
shown.Ambient, shown.EdgeColor = 0.25, [0.25, 0.25, 0.3]
colours = simple.GetColorTransferFunction("u")
colours.ApplyPreset("Viridis (matplotlib)", True)
shown.SetScalarBarVisibility(view, True)
bar = simple.GetScalarBar(colours, view)
bar.TitleColor = bar.LabelColor = [0, 0, 0]
bar.RangeLabelFormat = "%.2f"
simple.Render(view)
view.CameraPosition, view.CameraFocalPoint = [-1.5, -3.9, 2.7], [0.15, 0, 0.15]
view.CameraViewUp = [0, 0, 1]
simple.SaveScreenshot(sys.argv[2], view)
